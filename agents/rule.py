"""A hand-coded rule. Evaluate it with `dharq compare --policy agents/rule.py:patient`."""

import dharq_env as dh


def patient(link):
    """Start quietly, get louder as the deadline nears, and skip the feedback that would come too late.

    A function whose parameter is `link` makes a policy for each link that it is evaluated on.
    """
    powers = sorted(link.power_levels_db)

    def act(observation):
        slots_left = dh.read_observation(link, observation).slots_left
        if slots_left > link.window:
            return dh.action(link, "IDLE")
        if slots_left == 1:
            return dh.action(link, "BLIND", powers[-1])
        return dh.action(link, "SEND", powers[max(len(powers) // 2 + 2 - slots_left, 0)])

    return act


if __name__ == "__main__":
    link = dh.Link(power_levels_db=(-6, -3, 0, 3, 6))
    print(dh.policy_table(patient, link))
    print(f"score {dh.evaluate(patient, link).score:.4f}")
