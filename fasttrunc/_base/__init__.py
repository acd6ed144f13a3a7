"""Small helpers that know nothing of statistics: checks, threads, linear algebra and type aliases."""
