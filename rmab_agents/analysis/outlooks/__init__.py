"""What a contact with each arm would find in the coming periods, and what it is worth."""
