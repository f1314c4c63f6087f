"""`autotune`, which learns a rate. Nothing here knows a direction."""
