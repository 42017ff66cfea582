"""What every layer uses: argument checks, tolerances, torch's modes, and torch's private API."""
