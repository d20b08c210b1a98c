"""The first-stage decisions, and the families of constraints whose capacity they determine."""
