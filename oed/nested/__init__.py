"""Double-loop estimators of nested integrals: sampling, growth, the pilot and allocation."""
