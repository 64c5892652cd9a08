"""What jobs do, and what runs them: Celery workers, or the runner embedded in `riskcast serve`."""
