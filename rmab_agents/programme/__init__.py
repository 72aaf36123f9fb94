"""A programme's folder: its settings, the ledger of its records, and the model that is derived from them."""
