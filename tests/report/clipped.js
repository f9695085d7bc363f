// What sticks out sideways from the window or from a box that cuts it off, and text that does not fit its control.
() => {
  const clipped = [];
  for (const element of document.querySelectorAll("button, input, select, label, h1, h2, td, th, p, code, svg, svg text")) {
    const box = element.getBoundingClientRect();
    if (!box.width) continue;
    const cuts = (parent) => parent === document.documentElement || parent.matches("section, svg, .scroll, #inspector");
    let outside = element.matches("button, td, h1") && element.scrollWidth > element.clientWidth + 1 && element.clientWidth;
    outside ||= element.matches("input:not([type])") && box.width < 50;
    for (let parent = element.parentElement; parent; parent = parent.parentElement) {
      const frame = parent.getBoundingClientRect();
      outside ||= cuts(parent) && (box.left < frame.left - 1 || box.right > frame.right + 1);
      outside ||= parent.matches("svg") && (box.top < frame.top - 2 || box.bottom > frame.bottom + 2);
    }
    if (outside) clipped.push(`${element.tagName} in #${element.closest("[id]")?.id}: ${element.textContent.slice(0, 40)}`);
  }
  return clipped;
}
