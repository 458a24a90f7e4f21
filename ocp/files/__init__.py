"""Text, tables and workbooks in; atomic writes out."""
