"""One reader for each file format. Each gives a `Table`: described columns and blocks of rows."""
