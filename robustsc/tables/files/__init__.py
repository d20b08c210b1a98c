"""Files in and out: CSV files, workbooks and JSON. Nothing here knows what a column means."""
