"""What a scan leaves behind: verdict files, overlays and the quarantine."""
