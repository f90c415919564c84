"""Results as words and as self-contained HTML. Only `plots` and `page` import the drawing and template libraries."""
