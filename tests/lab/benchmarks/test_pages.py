from rrvq_common.storage.store import open_store
from rrvq_lab.benchmarks import fleet_today, pages


def test_the_generated_fleet_has_every_page_that_is_timed(tmp_path):
    with open_store(f"sqlite:///{tmp_path}/fleet.db") as store:
        fleet_today.fill(store, 40, 1)
        with pages._server(store) as url:
            texts = {name: pages._fetch(url + it) for name, it in pages.routes(store).items()}
    assert "homes with node=" in texts["Now"]
    assert "homes at once" in texts["An alarm of one node"]
    assert not [name for name, text in texts.items() if 'class="empty"' in text]
