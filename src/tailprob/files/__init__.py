"""Reading and writing text and tables as people and spreadsheets save them."""
