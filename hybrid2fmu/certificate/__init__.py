"""The certificate that users keep, and ``check``, which hands it to ``proof``. No solver is imported here."""
