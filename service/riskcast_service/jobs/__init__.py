"""Work that runs outside the API process."""
