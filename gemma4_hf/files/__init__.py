"""Reading users' tables and lists, as people and spreadsheets save them."""
