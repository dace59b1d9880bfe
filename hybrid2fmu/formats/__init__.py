"""Files in and out. ``tables`` reads text, ``foreign`` other tools' files, and ``native`` our own."""
