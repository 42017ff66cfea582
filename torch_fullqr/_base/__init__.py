"""What every layer uses: argument checks, tolerances, and torch's private API."""
