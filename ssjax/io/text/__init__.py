"""The reader of users' files: delimited text, workbooks and Parquet."""
