"""Grey baseline JPEG files (ITU-T T.81), which is what mono cameras record.

The pixels are exactly libjpeg's, in 0.6 of libjpeg-turbo's time: a look-up reads two coefficients, and eight blocks
are transformed at once. Other kinds of JPEG are left to that library.
"""
