"""Every reason to doubt a result, for all entry points alike."""
