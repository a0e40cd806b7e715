"""The built-in Ryu apps, one for each policy, and `constellation`, which any app may import."""
