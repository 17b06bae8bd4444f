"""What every problem has: named entries, ages, actions, outcomes and costs."""
