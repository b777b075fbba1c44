"""The search for marks: whatever a class's poisoned images share, in any form."""
