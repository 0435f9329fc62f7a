// Dragging across a chart opens that stretch of time. Charts are in a part marked data-zoom.
"use strict";

const LEAST_PX = 6;

document.addEventListener("mousedown", (down) => {
  const part = down.target.closest("[data-zoom]");
  const chart = down.target.closest(".chart > svg, .strip");
  if (!part || !chart || down.button !== 0) return;
  // Or the browser would drag the link under the pointer.
  down.preventDefault();
  const axis = chart.getBoundingClientRect();
  const band = Object.assign(document.createElement("div"), { className: "dragged" });
  const edges = (event) =>
    [down.clientX, event.clientX]
      .map((x) => Math.min(Math.max(x, axis.left), axis.right))
      .sort((a, b) => a - b);

  function move(event) {
    const [left, right] = edges(event);
    band.style.left = `${left - part.getBoundingClientRect().left}px`;
    band.style.width = `${right - left}px`;
    part.append(band);
  }

  function release(event) {
    document.removeEventListener("mousemove", move);
    band.remove();
    const [left, right] = edges(event);
    if (right - left < LEAST_PX) return;
    // A drag within one link must not count as a click on it too.
    part.addEventListener("click", (click) => click.preventDefault(), { once: true });
    const [start, end] = [Number(part.dataset.start), Number(part.dataset.end)];
    const timeS = (x) => start + ((end - start) * (x - axis.left)) / axis.width;
    const text = (unixS) => new Date(1000 * unixS).toISOString().replace(".000", "");
    const to = new URL(part.dataset.zoom, location.href);
    to.searchParams.set("from", text(Math.floor(timeS(left))));
    to.searchParams.set("to", text(Math.ceil(timeS(right))));
    location.assign(to);
  }

  document.addEventListener("mousemove", move);
  document.addEventListener("mouseup", release, { once: true });
});
