import pytest

from gridreflex.errors import InputError
from gridreflex.formats import load_case
from gridreflex.formats.contingencies import read_contingencies

HEAD = "version = 1\n[[contingencies]]\n"


@pytest.fixture(scope="module")
def network():
    return load_case("matpower:case118")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_names_and_elements_are_read(network, tmp_path, encoding):
    path = tmp_path / "list.toml"
    text = HEAD + 'name = "Süd"\ntrip = "gen:10"\n[[contingencies]]\n'
    path.write_text(text + 'trip = ["Branch:54-49/2", "bus:24"]', encoding, newline="\r\n")
    first, second = read_contingencies(path, network)
    assert (first.name, first.elements) == ("Süd", (network.find("gen:10"),))
    assert second.name == "branch:49-54/2 + bus:24"
    assert second.elements == (network.find("branch:49-54/2"), network.find("bus:24"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("branch:23-25", "not valid TOML"),
        ("", "no version"),
        ("version = 2", "reads version 1"),
        ("version = 1", r"no \[\[contingencies\]\]"),
        ("version = 1\n[[contingency]]", "unknown key 'contingency'"),
        (HEAD + "trip = []", "contingency 1: trip must name"),
        (HEAD + "trip = [5]", "trip must name"),
        (HEAD + 'name = 3\ntrip = "gen:10"', "name must be text"),
        (HEAD + 'trips = "gen:10"', "unknown key 'trips'"),
        (HEAD + 'trip = "gen:11"', "contingency 1: unknown element 'gen:11'"),
        (HEAD + 'trip = "branch:49-54"', "fits 2 elements"),
        (HEAD + 'trip = ["branch:23-25", "branch:25-23"]', "branch:23-25 is named twice"),
        (HEAD + 'trip = "gen:10"\n[[contingencies]]\ntrip = "gen:10"', "also contingency 1"),
    ],
)
def test_a_fault_is_named_with_its_place(network, tmp_path, text, message):
    path = tmp_path / "list.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"list.toml.*{message}"):
        read_contingencies(path, network)
