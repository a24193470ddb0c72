"""Events as the arrays that networks and other libraries take.

Wherever polarities have channels of their own, OFF comes first and ON second, as in tonic.
"""
