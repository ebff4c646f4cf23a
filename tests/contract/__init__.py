"""The one contract of every estimator and every output. Later work joins it by one line.

==================  ================================================================
``cases``           a line for each model and option
``outputs``         a line for each public output, and the methods that are exempt
``designs``         a line for each sampling design
``invariances``     a line for each change that must change no result
``waivers``         what a definition rules out, and the known failures
``analyses``        fits a case under a design, and records what each output gives
``checks``          compares an output under an invariance, or with central differences
``grid``            the combinations that are run: pairwise, or all with --thorough
==================  ================================================================
"""
