"""With large factors, each side of each level gets a quota of the band's rows.

Start with `guide.py`.
"""
