"""The HTML report: collect verdicts, then write one page that works offline."""

from vbd_scan.report.collector import Collector
from vbd_scan.report.page import render_report, write_report

__all__ = ["Collector", "render_report", "write_report"]
