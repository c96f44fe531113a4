"""`mimc check`: finds what is wrong with a recording or its rig, and says how to fix it."""
