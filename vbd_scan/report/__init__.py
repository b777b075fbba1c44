"""The HTML report: collect verdicts, then write one page that works offline."""

from vbd_scan.report.collector import Collector
from vbd_scan.report.page import write_report

__all__ = ["Collector", "write_report"]
