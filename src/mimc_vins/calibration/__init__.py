"""`mimc calibrate`: finds extrinsics and time offsets from the motion, with no target and no initial guess."""
