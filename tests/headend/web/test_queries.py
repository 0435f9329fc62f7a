import pytest

HOME = "receiver=lossy&channel=one"


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("report?format=CSV&period=2023-11", "report?format=csv&from=2023-11-01&to=2023-12-01"),
        ("incidents?from=2023/11/16&order=Largest", "incidents?from=2023-11-16&order=largest"),
        (f"timeline?{HOME}&last=1min30s&format=JSON&_=1", f"timeline?{HOME}&last=90s&{HOME}"),
    ],
)
def test_usual_spellings_are_understood(old, typed, plain):
    first, second = (old.get(f"api/v1/{each}").raise_for_status() for each in (typed, plain))
    assert first.text == second.text


@pytest.mark.parametrize(
    ("asked", "status", "words"),
    [
        (f"api/v1/timeline?{HOME}&format=csv", 400, "only json here"),
        ("?format=csv", 400, "only html here"),
        ("report?format=pdf", 400, "format:"),
        ("homes?label=north", 400, "is not a label like"),
        ("homes?group=region", 404, "no home has the label"),
        ("api/v1/fleet?label=region%3Dnorth", 404, "no home has the label"),
        ("channel?channel=onw", 404, "did you mean"),
        ("channel?channel=one&from=2030-01-01", 404, "in that period"),
        ("channel", 400, "Name a channel"),
        ("alarm?id=99999999999999999999999", 404, "no alarm"),
        ("alarms?last=soon", 400, "last: write"),
        ("api/v1/evidence?receiver=%00&channel=one&kind=clip&at=2023-11-16", 404, "No such clip"),
        ("api/v1/report?channel=one&channel=two", 400, "channel is given twice"),
        ("api/v1/report?chanel=one", 400, "did you mean 'channel'?"),
        ("api/v1/fleet?last=1h", 400, "unknown parameter 'last'"),
        ("api/v1/report?last=1M", 400, "last: write"),
        ("api/v1/report?period=2023-11&last=1h", 400, "Give either"),
        ("api/v1/report?period=soon", 400, "is not a period"),
        ("api/v1/report?receiver=losy", 404, "did you mean 'lossy'?"),
        ("incidents?channel=One", 404, "did you mean"),
    ],
)
def test_nothing_is_silently_something_else(old, asked, status, words):
    answer = old.get(asked)
    assert (answer.status_code, words in answer.text) == (status, True), answer.text


def test_a_page_for_a_named_period_leads_to_other_periods(old):
    page = old.get("report?period=2023-11").raise_for_status().text
    assert 'href="./report?last=24h"' in page
    assert 'name="period" value="2023-11"' in page
