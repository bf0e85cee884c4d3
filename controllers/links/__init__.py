"""Who can hear whom, and what carries and counts their messages."""
