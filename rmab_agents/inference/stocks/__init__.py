"""Stocks that build up until a contact collects them: their law, and its fit."""
