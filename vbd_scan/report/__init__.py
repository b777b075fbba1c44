"""The HTML report: collect verdicts, then write one page that works offline."""

from vbd_scan.report.collector import Collector

__all__ = ["Collector"]
