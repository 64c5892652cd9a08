"""What jobs do, and the embedded runner that does them."""
