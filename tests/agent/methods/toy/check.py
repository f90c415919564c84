def explain(design):
    return [f"{tag} may move by {reach:.2g}." for tag, reach in zip(design.roles.outputs, design.reach, strict=True)]
