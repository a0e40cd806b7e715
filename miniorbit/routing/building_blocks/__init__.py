"""Parts that several policies share: source routing, and the records of failures and loads."""
