"""What each live snapshot forecast at the time, beside what then happened."""
