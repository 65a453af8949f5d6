"""The example plugins and the oracle of the `mutation` section."""
