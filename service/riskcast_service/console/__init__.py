"""The web console. Its pages call the functions that the API calls, under the same keys."""
