from torchtr.text.names import assign_labels


def test_short_lists_keep_their_names():
    assert assign_labels(["a[0]", "a[1]", "b"]) == (["a[0]", "a[1]", "b"], [0, 1, 2])


def test_a_long_list_of_dicts_has_a_label_for_each_key():
    names = [f"stage[{place}].{key}" for place in range(3000) for key in "uv"]
    assert assign_labels(names) == (["stage[*].u", "stage[*].v"], [0, 1] * 3000)


def test_labels_are_few_however_many_names_there_are():
    labels, places = assign_labels([f"row {place}" for place in range(3000)])
    assert (len(labels), labels[98:], places[98:101]) == (100, ["row 98", "(others)"], [98, 99, 99])


def test_two_names_never_collide():
    labels, places = assign_labels(["a\n", "a\\n", "b[*]", *(f"b[{place}]" for place in range(30))])
    assert len(set(labels)) == 4 and places[:5] == [0, 1, 2, 3, 3]
