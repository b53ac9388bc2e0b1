"""Physical radios, behind SoapySDR or pyadi-iio."""
