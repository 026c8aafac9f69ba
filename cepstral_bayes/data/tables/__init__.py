"""From text files, workbooks and data frames to a table with one record for each cell."""
