"""Why a model has no certificate, and what would give it one."""
