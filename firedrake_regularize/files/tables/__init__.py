"""Text tables and workbooks: from rows of cells to points and segments."""
