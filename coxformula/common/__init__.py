"""What every layer needs to talk to the user: messages, size limits, types and safe tables.

Start with ``messages``.
"""
