"""The distributions of time, a file each.

``base`` says what one supplies, and ``registry`` lists them by the names that users type.
"""
