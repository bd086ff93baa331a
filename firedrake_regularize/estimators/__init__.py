"""Error indicators: the dual norms of residuals on richer spaces, cell by cell."""
