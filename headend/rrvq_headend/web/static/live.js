// Fetches the page again and again, and swaps in the parts that are marked data-live.
"use strict";

const REST_MS = 2000;
const LONGEST_REST_MS = 10000;
const RECKONING_MS = 1000;
const PATIENCE_MS = 10000;
const TIMEOUT_MS = 60000;
const NO_SERVER = "The server does not answer.";
const lost = document.getElementById("lost");
let over = false;

function warn(reason) {
  lost.textContent = `${reason} What is shown may be out of date. Trying again…`;
  lost.hidden = false;
}

// What a link or a button does, so that the keyboard's focus stays on the same alarm.
function aim(control) {
  return control.form ? `${new URLSearchParams(new FormData(control.form))}` : control.getAttribute("href");
}

function swap(page) {
  const focused = document.activeElement;
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    const held = part.contains(focused);
    if (!fresh || fresh.isEqualNode(part) || (held && focused.matches("input, select"))) continue;
    part.replaceWith(fresh);
    if (held) {
      const same = (each) => aim(each) === aim(focused);
      [...fresh.querySelectorAll("a, button")].find(same)?.focus({ preventScroll: true });
    }
  }
  document.title = page.title;
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const error = document.getElementById("error");
  const ready = response.status === 200 && document.getElementById("reckoning");
  if (response.status === 401 || ready || (response.ok && error)) {
    location.reload();
  } else if (response.ok && page.getElementById("content")) {
    // A swap between a press and its release would lose the click, or the drag.
    if (!document.querySelector("[data-live]:active, .dragged")) {
      swap(page);
      over = !page.getElementById("live");
    }
    lost.hidden = true;
  } else if (!error) {
    warn(page.getElementById("error")?.textContent ?? NO_SERVER);
  }
}

async function turn() {
  const began = performance.now();
  if (!document.hidden) {
    const patience = setTimeout(warn, PATIENCE_MS, NO_SERVER);
    await refresh().catch(() => warn(NO_SERVER));
    clearTimeout(patience);
  }
  // A page that is slow to make asks less often, but no alarm may wait long for that.
  const restMs = lost.hidden ? Math.max(REST_MS, 4 * (performance.now() - began)) : REST_MS;
  if (!over) later(Math.min(restMs, LONGEST_REST_MS));
}

function later(restMs) {
  setTimeout(turn, document.getElementById("reckoning") ? RECKONING_MS : restMs);
}

later(REST_MS);
