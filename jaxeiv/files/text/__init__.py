"""From cells of text, as CSV files and workbooks hold them, to a table."""
