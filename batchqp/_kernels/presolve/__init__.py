"""Steps that make a problem smaller or plainer, each beside the inverse that restores multipliers.

None changes what the verifier sees.
"""
