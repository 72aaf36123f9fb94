"""All that is formatted for a reader: summaries, tables, pictures, workbooks and reports."""
