"""Self-contained HTML reports. Only `plots` and `page` import the drawing and template libraries."""
