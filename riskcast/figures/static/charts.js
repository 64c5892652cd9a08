"use strict";
{
  // A model may have hundreds of terms. Past these, a console page draws a chart as it comes into view.
  const DRAWN_AT_ONCE = document.body.classList.contains("report") ? Infinity : 24;
  const waiting = new Set(document.querySelectorAll(".chart"));

  const draw = (chart) => {
    if (!waiting.delete(chart)) return;
    const { data, layout } = JSON.parse(chart.dataset.figure);
    // The page has its own caption, and a drag must scroll a phone.
    Object.assign(layout, { title: { text: "" }, margin: { ...layout.margin, t: 8 }, dragmode: false });
    Plotly.newPlot(chart, data, layout, { responsive: true, displayModeBar: false });
  };

  const watcher = new IntersectionObserver(
    (seen) => seen.filter((each) => each.isIntersecting).forEach((each) => draw(each.target)),
    { rootMargin: "400px" },
  );
  [...waiting].forEach((chart, at) => (at < DRAWN_AT_ONCE ? draw(chart) : watcher.observe(chart)));
  addEventListener("beforeprint", () => [...waiting].forEach(draw));
}
