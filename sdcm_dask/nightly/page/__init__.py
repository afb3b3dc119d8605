"""The night's `report.html`."""
